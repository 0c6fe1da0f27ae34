"""The codebooks and searches behind the larger schemes. They know no budget or link."""
