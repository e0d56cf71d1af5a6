"""The certificate file: all that is needed to check the claim, in one JSON document."""
