"""The engines. Each is a function from a Job to a Trace."""
