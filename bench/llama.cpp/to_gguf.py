"""Writes a GPT-2 or Llama checkpoint as GGUF, without a vocabulary: the benchmark speaks token ids.

usage: to_gguf.py FOLDER FILE
"""

import json
import sys
from pathlib import Path

import gguf
import ml_dtypes  # noqa: F401  Teaches NumPy bfloat16.
import numpy as np
import numpy.typing as npt
from safetensors.numpy import load_file


def interleave(weight: npt.NDArray[np.float32], head_size: int) -> npt.NDArray[np.float32]:
    """llama.cpp rotates neighbouring channels together, where transformers pairs a head's two halves."""
    order = np.arange(head_size).reshape(2, -1).T.ravel()
    return weight.reshape(-1, head_size, weight.shape[1])[:, order].reshape(weight.shape)


def write_gguf(folder: Path, file: Path) -> None:
    config = json.loads((folder / "config.json").read_text())
    family = config["model_type"]
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}
    if family not in ("gpt2", "llama") or rope.get("rope_type", rope.get("type", "default")) != "default":
        sys.exit("this peer converts only GPT-2, and Llama without RoPE scaling")

    writer = gguf.GGUFWriter(file, family)
    is_gpt2 = family == "gpt2"
    layers = config["n_layer" if is_gpt2 else "num_hidden_layers"]
    hidden = config["n_embd" if is_gpt2 else "hidden_size"]
    heads = config["n_head" if is_gpt2 else "num_attention_heads"]
    writer.add_block_count(layers)
    writer.add_embedding_length(hidden)
    writer.add_head_count(heads)
    writer.add_context_length(config["n_positions" if is_gpt2 else "max_position_embeddings"])
    writer.add_vocab_size(config["vocab_size"])
    writer.add_tokenizer_model("none")
    if is_gpt2:
        writer.add_feed_forward_length(config.get("n_inner") or 4 * hidden)
        writer.add_layer_norm_eps(config["layer_norm_epsilon"])
    else:
        writer.add_feed_forward_length(config["intermediate_size"])
        writer.add_head_count_kv(config["num_key_value_heads"])
        writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
        writer.add_rope_dimension_count(hidden // heads)
        writer.add_rope_freq_base(rope.get("rope_theta", config.get("rope_theta", 10000.0)))

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2 if is_gpt2 else gguf.MODEL_ARCH.LLAMA, layers)
    for shard in sorted(folder.glob("model*.safetensors")):
        for name, stored in load_file(shard).items():
            if name.endswith((".attn.bias", ".attn.masked_bias")):
                continue
            tensor = stored.astype(np.float32)
            if is_gpt2 and ".c_" in name:
                tensor = tensor.T
            if name.endswith(("q_proj.weight", "k_proj.weight")):
                tensor = interleave(tensor, hidden // heads)
            writer.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), np.ascontiguousarray(tensor))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


if __name__ == "__main__":
    write_gguf(Path(sys.argv[1]), Path(sys.argv[2]))
