"""Whole commands: from inputs to a job, through the engine, to exported files."""
