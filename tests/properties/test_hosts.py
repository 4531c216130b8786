from hypothesis import given
from hypothesis import strategies as st

from otel_identity.hosts import HostList

# Few labels, each the end of another, so that near misses are common.
names = st.lists(st.sampled_from(["a", "aa", "b-a", "test"]), min_size=1, max_size=3)
ports = st.sampled_from([1, 80, 8080, 65535])
spellings = st.sampled_from([str, str.upper, "{}.".format])


@given(
    st.lists(st.tuples(st.booleans(), names, st.none() | ports), max_size=6),
    names,
    ports,
    spellings,
    spellings,
)
def test_a_name_matches_by_whole_labels_and_by_port(entries, host, port, listed_as, asked_as):
    written = [
        "*." * wildcard + listed_as(".".join(labels)) + (f":{only}" if only else "")
        for wildcard, labels, only in entries
    ]
    expected = any(
        (host[1:][-len(labels) :] if wildcard else host) == labels and only in (None, port)
        for wildcard, labels, only in entries
    )
    assert HostList("hosts", written).matches(asked_as(".".join(host)), port) == expected


@given(names, st.sampled_from("/\\@#?:% \n\0*"))
def test_a_suffix_is_not_reached_through_punctuation(labels, mark):
    hosts, name = HostList("hosts", ["*.agents.test"]), ".".join(labels)
    assert hosts.matches(f"{name}.agents.test", 80)
    assert not hosts.matches(f"{name}{mark}.agents.test", 80)
    assert not hosts.matches(f"{name}.agents.test{mark}", 80)
    assert not hosts.matches(f"a.agents.test.{name}", 80)


@given(st.ip_addresses(), st.integers(0, 31), ports)
def test_an_address_matches_itself_in_any_spelling_and_no_other(address, bit, port):
    entry = f"[{address.exploded.upper()}]" if address.version == 6 else address
    hosts = HostList("hosts", [f"{entry}:{port}"])
    assert hosts.matches(address.compressed, port)
    assert hosts.matches(address.exploded, port)
    assert not hosts.matches(address.compressed, port ^ 2)
    assert not hosts.matches(str(type(address)(int(address) ^ (1 << bit))), port)
