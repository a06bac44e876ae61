"""What the user asks for: agents, their logs and plants, and options."""
