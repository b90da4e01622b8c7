"""Reads tokenizer files and texts as JSON, and prints the ids that Hugging Face's tokenizers gives for each pair."""

import json
import sys

from tokenizers import Tokenizer

files, texts = json.load(sys.stdin)
print(json.dumps([[each.ids for each in Tokenizer.from_file(file).encode_batch(texts)] for file in files]))
