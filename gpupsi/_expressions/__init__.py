"""The little language of rates, conditions and measures: its parser, its algebra and its intervals."""
