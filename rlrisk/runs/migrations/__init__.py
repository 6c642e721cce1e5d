"""All that is known of the checkpoints and settings of earlier formats."""
