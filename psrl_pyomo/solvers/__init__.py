"""One outcome type, and backends behind one protocol."""
