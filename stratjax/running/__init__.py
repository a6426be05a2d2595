"""Many chains: blocks, chunks, devices and tuning."""
