"""Drawing a record: what goes on the page, its colours, thinning the samples, and the figure."""
