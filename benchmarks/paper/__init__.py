"""The paper's three experiments. `make paper` runs them, and docs/paper.md discusses the results."""
