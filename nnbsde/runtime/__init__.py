"""What every stage runs on: settings, processes, random streams, memory and safe writes."""
