"""The user's own state-space model, from what they give to what the filters need."""
