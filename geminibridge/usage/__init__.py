"""The usage file: the ledger's totals, and a row for each request and attempt, never text."""
