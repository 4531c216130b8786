"""A provider for trying the chat: `oidc-provider` from npm. It believes any name."""
