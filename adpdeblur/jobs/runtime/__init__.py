"""Care of a process that belongs to the command. Library calls never use it."""
