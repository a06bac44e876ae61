"""What every stage shares: findings, errors, files, keys, linear systems and markup."""
