"""Notes, as a visitor takes and reads them."""

import pytest

from examples.demo.script import list_asked_for, note_in
from tests.examples.chat.rig import NOTE
from tests.support import servers


@pytest.mark.parametrize(
    ("text", "note", "listing"),
    [
        ("Take a note: leave at 10:30", "leave at 10:30", None),
        ("Add to my notes:call my contacts", "call my contacts", None),
        ("Please note that I leave at 10:30", ..., None),
        ("Note that the code is: 42", ..., None),
        ("At 10:30, note the time", ..., None),
        ("Save https://example.com in my notes", ..., None),
        ("List my notes", None, "list_notes"),
        ("What did I write in my notes?", None, "list_notes"),
        ("Show my last note", None, "list_notes"),
        ("Could you give me my last note", None, "list_notes"),
        ("notes", None, "list_notes"),
        ("Show my contacts", None, "list_contacts"),
        ("Hello: there", None, None),
    ],
)
def test_what_the_stand_in_understands(text, note, listing):
    assert (note_in(text), list_asked_for(text)) == (text if note is ... else note, listing)


async def test_notes_outlast_a_sign_in_and_older_ones_still_show(alice, agents):
    (older := agents[1] / "workspaces/alice/an-old-session/notes.txt").parent.mkdir(parents=True)
    older.write_text("old\n")
    await alice.say("Take a note: one")
    await alice.http.post("/auth/logout")
    await alice.sign_in("alice")
    await alice.say("Take a note: two")
    assert (await alice.say("List my notes")).json()["answer"] == "Your notes: old; one; two"


async def test_an_ordinary_refusal_is_one_log_line(person, agents):
    def logs():
        return {path.stem: path.read_text().splitlines() for path in agents[1].glob("*.log")}

    before = logs()
    assert (await person.say(NOTE)).status_code == 401
    await servers.eventually(lambda: "401" in logs()["front"][-1])
    new = [line for name, lines in logs().items() for line in lines[len(before[name]) :]]
    (line,) = [each for each in new if " INFO " not in each and "Authentication failed" not in each]
    assert line.endswith("'write_note': Authentication required")
