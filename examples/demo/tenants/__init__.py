"""`--tenants`: one person in two tenants, and a sign-out while a tool is running."""
