from tests.support.servers import free_port, listener


def test_a_chosen_port_goes_to_no_other_worker_and_can_still_be_served():
    chosen = {free_port() for _ in range(50)}
    for _ in range(5000):
        with listener() as other:
            assert other.getsockname()[1] not in chosen
    for port in chosen:
        listener(port).close()
