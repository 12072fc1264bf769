"""What all commands share: flags, tables, JSON, progress bars and standard streams."""
