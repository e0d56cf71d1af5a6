"""Signs that a log breaks what a bound assumes. Finding no sign proves nothing."""
