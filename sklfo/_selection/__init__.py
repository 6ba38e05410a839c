"""What users call: the splitter, the scorer, the driver, leave-one-out and the search."""
