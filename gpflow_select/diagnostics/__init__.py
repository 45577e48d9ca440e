"""What inspects a fitted model: `diagnose`, the terms and the plots."""
