"""What the user passed, turned into checked rows once. No later layer checks them."""
