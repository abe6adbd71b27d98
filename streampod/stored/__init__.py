"""The output folder, opened: its state, its series of snapshots and its result."""
