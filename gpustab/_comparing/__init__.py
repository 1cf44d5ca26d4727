"""What changed between clusterings, and clusters that keep their identity from one fit to the next."""
