"""One short module for each command. Each holds the public function that the command calls."""
