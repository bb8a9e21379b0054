"""An ordinary directory as the committed tree beneath a transaction, read as it is needed."""
