"""How long a test waits for something that must happen.

It is there only to stop a hang, so it is far more than a busy machine needs. Give it to every
client too: httpx's own default is five seconds.
"""

DEADLINE = 300
