"""What all commands share: flags, tables, JSON, charts, progress bars and standard streams."""
