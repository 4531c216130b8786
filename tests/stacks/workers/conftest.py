import pytest

from otel_identity import instrument


@pytest.fixture(autouse=True, params=[False, True], ids=["lenient", "strict"])
def either_way(request, secret):
    instrument(strict=request.param)
