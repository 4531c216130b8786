"""The manual's steps for rotating a key, where each pod gets its files at its own time."""

import itertools
import random
import shutil

from tests.delegation.test_rotation import signed_by
from tests.support.live_mesh import live_mesh
from tests.support.servers import wait_for

PLANNERS, TOOLS = ("planner0", "planner1", "planner2"), ("tool0", "tool1")


def test_no_request_is_lost_while_three_replicas_change_their_key(tmp_path):
    chance = random.Random(0)
    with live_mesh(tmp_path) as live:
        live.add("front", live.reserve("front"))
        old = live.add("planner", *map(live.reserve, PLANNERS))
        live.add("tool", *map(live.reserve, TOOLS))
        spy = live.recorder("spy")

        def deliver(pod, file):
            (folder := tmp_path / pod).mkdir(exist_ok=True)
            shutil.copy(file, folder / "arriving")
            return str((folder / "arriving").replace(folder / file.name))

        for pod in ("front", *PLANNERS, *TOOLS):
            name = pod.rstrip("012")
            files = {
                "OTEL_IDENTITY_SERVICES": deliver(pod, live.path),
                "OTEL_IDENTITY_SERVICE_KEY_FILE": deliver(pod, live.key_file(name)),
            }
            live.start(pod, live.env(name, **files))

        def every_path_works():
            for planner, tool in itertools.product(PLANNERS, TOOLS):
                seen = live.through("front", planner, tool).raise_for_status().json()
                assert (seen["user"], seen["actors"]) == ("alice", ["front", "planner"])

        def signs(pod, entry):
            every_path_works()
            live.through("front", pod, "spy").raise_for_status()
            return signed_by(entry, spy.last)

        def in_any_order(*arrivals):
            for pod, file in chance.sample(arrivals, len(arrivals)):
                deliver(pod, file)
                every_path_works()

        new, key = live.add("planner", *old["hosts"]), live.key_file("planner")
        in_any_order(*((pod, live.path) for pod in ("front", *TOOLS, "planner0")))

        # One replica has both files, one only the key, and one neither.
        in_any_order(("planner0", key), ("planner1", key))
        wait_for(lambda: signs("planner0", new))
        assert signs("planner1", old)
        assert signs("planner2", old)

        in_any_order(("planner1", live.path), ("planner2", live.path), ("planner2", key))
        wait_for(lambda: all(signs(pod, new) for pod in PLANNERS))

        live.entries.remove(old)
        live.save()
        in_any_order(*((pod, live.path) for pod in ("front", *PLANNERS, *TOOLS)))
