"""What the visits to each recipe have in common."""


async def sign_in_with_password(client, user):
    form = {"username": user, "password": f"{user}-password"}
    (await client.post("/login", data=form)).raise_for_status()


def streamed(user):
    return f"search {user}-prompt as {user};summarize {user}-prompt as {user};"
