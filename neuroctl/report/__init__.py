"""Results, and the report that shows them."""
