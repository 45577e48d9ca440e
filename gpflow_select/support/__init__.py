"""What every layer uses: arrays, parameters, threads, progress and warnings."""
