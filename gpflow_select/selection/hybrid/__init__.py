"""The "evidence" criterion for the hybrid: a kernel, then points, then features."""
