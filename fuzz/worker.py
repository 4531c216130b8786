"""One target under atheris. The arguments are its name, then libFuzzer's."""

import logging
import sys

import atheris


def main() -> None:
    with atheris.instrument_imports(include=["otel_identity", "jwt"]):
        from fuzz.targets import TARGETS
        from otel_identity import settings

    logging.disable()
    settings.install(settings.load({}))
    atheris.Setup([sys.argv[0], *sys.argv[2:]], atheris.instrument_func(TARGETS[sys.argv[1]].check))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
