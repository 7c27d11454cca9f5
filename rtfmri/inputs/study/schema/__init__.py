"""Every setting. The descriptions are also the comments that ``rtfmri init`` writes."""
