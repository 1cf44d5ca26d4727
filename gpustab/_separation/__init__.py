"""Whether gaps lie between an ensemble's clusters."""
