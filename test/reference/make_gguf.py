"""Writes test/fixtures/gguf with llama.cpp's own converter and quantiser. Run it after make_fixtures.py:

pip install sentencepiece
PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python test/reference/make_gguf.py LIBGGML_BASE

LLAMA_CPP is a checkout of llama.cpp. LIBGGML_BASE is its libggml-base.so, which llama-cpp-python has too.
"""

import ctypes
import json
import shutil
import sys
import tempfile
from pathlib import Path

import conversion
import gguf
import numpy as np
import torch
from make_fixtures import COMMON, FIXTURES, LLAMA, VOCAB, reference_logits, write_json
from transformers import AutoConfig, AutoModelForCausalLM

OUT = FIXTURES / "gguf"
FAMILIES = ["gpt2", "llama", "qwen2", "qwen3-yarn", "gemma3", "phi3", "granite", "smollm3"]
MIXTURES = ["mixtral", "qwen3-moe", "granitemoe"]
TEMPLATE = "{% for message in messages %}{{ message.role }}: {{ message.content }}<|end|>{% endfor %}assistant:"
#: One model has every quantised type: each module, by its names in transformers and in GGUF, has another.
TYPES = {
    ("model.embed_tokens", "token_embd"): "Q5_K",
    ("lm_head", "output"): "Q8_0",
    ("model.layers.0.self_attn.q_proj", "blk.0.attn_q"): "Q4_0",
    ("model.layers.0.self_attn.k_proj", "blk.0.attn_k"): "Q5_0",
    ("model.layers.0.self_attn.v_proj", "blk.0.attn_v"): "Q5_1",
    ("model.layers.0.self_attn.o_proj", "blk.0.attn_output"): "Q4_K",
    ("model.layers.0.mlp.gate_proj", "blk.0.ffn_gate"): "IQ4_NL",
    ("model.layers.0.mlp.up_proj", "blk.0.ffn_up"): "Q4_1",
    ("model.layers.0.mlp.down_proj", "blk.0.ffn_down"): "Q6_K",
}


def convert(folder: Path, file: Path, file_type: gguf.LlamaFileType) -> None:
    """The converter knows tokenizers only by their hashes, so it is handed our tokens, and told to split as GPT-2."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(shutil.copytree(folder, Path(scratch) / "tiny"))
        shutil.copy(FIXTURES / "tokenizers" / "byte-level.json", copy / "tokenizer.json")
        settings = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "<|end|>", "chat_template": TEMPLATE}
        write_json(copy / "tokenizer_config.json", settings)
        converter = conversion.get_model_class(AutoConfig.from_pretrained(copy).architectures[0])
        vocab = json.loads((copy / "tokenizer.json").read_text())["model"]["vocab"]
        kinds = [gguf.TokenType.CONTROL] + [gguf.TokenType.NORMAL] * (VOCAB - 1)
        converter.get_vocab_base = lambda _: (sorted(vocab, key=vocab.get), kinds, "gpt-2")
        converter.set_vocab = converter._set_vocab_gpt2
        model = converter(copy, file_type, file)
        # GPT-2's first configs had this field, and the converter still asks for it.
        model.hparams.setdefault("n_ctx", model.hparams.get("n_positions"))
        model.write()


def quantise(values: np.ndarray, name: str) -> np.ndarray:
    kind = gguf.GGMLQuantizationType[name]
    blocks = np.zeros(gguf.quant_shape_to_byte_shape(values.shape, kind), np.uint8)
    source = np.ascontiguousarray(values)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in (source, blocks)]
    sizes = [ctypes.c_int64(size) for size in (0, *values.shape)]
    ctypes.CDLL(sys.argv[1]).ggml_quantize_chunk(int(kind), *pointers, *sizes, None)
    return blocks


def write_split(whole: Path) -> None:
    reader = gguf.GGUFReader(whole)
    writer = gguf.GGUFWriter(OUT / "mixed.gguf", "llama", split_max_tensors=6)
    for name, field in reader.fields.items():
        if not name.startswith(("GGUF.", "general.")):
            writer.add_key_value(name, field.contents(), field.types[0], field.types[-1])
    types = {f"{module}.weight": kind for (_, module), kind in TYPES.items()}
    for tensor in reader.tensors:
        kind = types.get(tensor.name)
        values = quantise(tensor.data, kind) if kind else tensor.data
        writer.add_tensor(tensor.name, values, raw_dtype=gguf.GGMLQuantizationType[kind or "F32"])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_mixed(scratch: Path) -> None:
    """Its reference is transformers, on the values that llama.cpp's Python package reads from the blocks."""
    torch.manual_seed(1)
    fields = {**LLAMA, "hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1, "num_attention_heads": 8}
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model("llama", **COMMON, **fields), dtype=torch.float32)
    for parameter in model.parameters():
        parameter.data.normal_(*((1.0, 0.25) if parameter.ndim == 1 else (0.0, 0.08)))
    model.save_pretrained(scratch / "exact")
    convert(scratch / "exact", scratch / "whole.gguf", gguf.LlamaFileType.ALL_F32)
    write_split(scratch / "whole.gguf")
    for (module, _), kind in TYPES.items():
        weight = model.get_parameter(f"{module}.weight")
        rounded = gguf.dequantize(quantise(weight.data.numpy(), kind), gguf.GGMLQuantizationType[kind])
        weight.data = torch.from_numpy(rounded)
    model.save_pretrained(scratch / "rounded")
    tokens = torch.randint(VOCAB, (40,)).tolist()
    write_json(FIXTURES / "expected" / "mixed-gguf.json", reference_logits(str(scratch / "rounded"), tokens, 7))


def main() -> None:
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    for name in FAMILIES + MIXTURES:
        file_type = gguf.LlamaFileType.ALL_F32 if name == "gpt2" else gguf.LlamaFileType.MOSTLY_BF16
        convert(FIXTURES / "models" / name, OUT / f"{name}.gguf", file_type)
    with tempfile.TemporaryDirectory() as scratch:
        write_mixed(Path(scratch))


if __name__ == "__main__":
    main()
