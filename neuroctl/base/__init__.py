"""What every stage shares: errors, files, progress, quantities and tables of keys."""
