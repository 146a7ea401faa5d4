"""The entry points: each checks what the user gave, and translates it for the engine."""
