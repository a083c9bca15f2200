"""Risk in money: books of positions, revalued along simulated paths, and the ledger of nightly runs."""
