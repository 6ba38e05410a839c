"""Results, their comparison, storage and export."""
