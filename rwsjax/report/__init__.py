"""What a state holds, as tables and pictures."""
