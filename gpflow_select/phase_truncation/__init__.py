"""The rival of selected phases: phase truncation, on the harmonics of gpfy."""
