"""What users hand over: batches, columns and arguments, checked and brought into shape."""
