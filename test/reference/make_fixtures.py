"""Writes test/fixtures: tiny random checkpoints of every family, and what transformers makes of them.

The fixtures are committed, so the tests need no Python. To write them again:

    pip install -r bench/hf-transformers/requirements.txt
    python test/reference/make_fixtures.py
"""

import base64
import json
import shutil
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, processors, trainers
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

FIXTURES = Path(__file__).parent.parent / "fixtures"
VOCAB = 300
END = "<|end|>"
TEXTS = [
    "The quick brown fox jumps over the lazy dog, and then the dog chases the fox.",
    "  two  spaces,\ttabs\nand it's 1234567 — naïve café",
    "안녕하세요 你好 🦊🐕",
]
CHAT = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Name a colour."}]

COMMON = {"vocab_size": VOCAB, "bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0}
OPT = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 320}
LLAMA = {**OPT, "intermediate_size": 48, "num_key_value_heads": 2}
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
LINEAR_ROPE = {"rope_type": "linear", "rope_theta": 10000.0, "factor": 2.0}
BIASED = {"attention_bias": True, "mlp_bias": True, "hidden_act": "gelu", "num_key_value_heads": 4}
YARN = {"rope_type": "yarn", "rope_theta": 100.0, "factor": 5.0, "original_max_position_embeddings": 64}
# The tests' 40 tokens are more than the original context, so transformers takes the long factors too.
LONG_ROPE = {
    "rope_type": "longrope",
    "rope_theta": 10000.0,
    "partial_rotary_factor": 0.75,
    "original_max_position_embeddings": 32,
    "short_factor": [1.0, 1.1, 1.2],
    "long_factor": [1.5, 3.0, 7.0],
}
GEMMA = {
    "head_dim": 16,
    "query_pre_attn_scalar": 16,
    "num_hidden_layers": 6,
    "sliding_window": 6,
    "intermediate_size": 16,
    "rope_parameters": {
        "full_attention": {"rope_type": "linear", "rope_theta": 5000.0, "factor": 8.0},
        "sliding_attention": {"rope_type": "default", "rope_theta": 10000.0},
    },
}
GRANITE = {"embedding_multiplier": 3.0, "attention_multiplier": 0.2, "residual_multiplier": 0.6, "logits_scaling": 1.5}
QWEN_WINDOWS = {"use_sliding_window": True, "sliding_window": 6, "max_window_layers": 1}
EXPERTS = {"intermediate_size": 32, "num_experts_per_tok": 2}
QWEN_EXPERTS = {**EXPERTS, "moe_intermediate_size": 32, "num_experts": 4, "norm_topk_prob": True}

# name: (model_type, dtype, config)
TINY: dict[str, tuple[str, str, dict[str, object]]] = {
    "gpt2": ("gpt2", "float32", {"n_embd": 32, "n_layer": 2, "n_head": 2, "n_positions": 320}),
    "llama": ("llama", "bfloat16", {**LLAMA, "tie_word_embeddings": True, "rope_parameters": LLAMA3_ROPE}),
    "llama-biased": ("llama", "float16", {**LLAMA, **BIASED, "rope_parameters": LINEAR_ROPE}),
    "mistral": ("mistral", "float16", {**LLAMA, "sliding_window": 6, "num_key_value_heads": 1}),
    "qwen2": ("qwen2", "bfloat16", LLAMA),
    "qwen3": ("qwen3", "bfloat16", {**LLAMA, "head_dim": 16}),
    "opt": ("opt", "float16", {**OPT, "ffn_dim": 48, "word_embed_proj_dim": 32}),
    "qwen2-windows": ("qwen2", "bfloat16", {**LLAMA, **QWEN_WINDOWS}),
    "qwen3-yarn": ("qwen3", "bfloat16", {**LLAMA, "head_dim": 16, "rope_parameters": YARN}),
    "gemma3": ("gemma3_text", "bfloat16", {**LLAMA, **GEMMA}),
    "phi3": ("phi3", "bfloat16", {**LLAMA, "original_max_position_embeddings": 32, "rope_parameters": LONG_ROPE}),
    "granite": ("granite", "bfloat16", {**LLAMA, **GRANITE}),
    "smollm3": ("smollm3", "bfloat16", {**LLAMA, "num_hidden_layers": 4, "intermediate_size": 16}),
    "mixtral": ("mixtral", "bfloat16", {**LLAMA, **EXPERTS, "num_local_experts": 4}),
    "qwen3-moe": ("qwen3_moe", "bfloat16", {**LLAMA, **QWEN_EXPERTS}),
    "granitemoe": ("granitemoe", "bfloat16", {**LLAMA, **GRANITE, **EXPERTS, "num_local_experts": 4}),
}
SHARDED = {"qwen2"}


def write_json(path: Path, value: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, ensure_ascii=False) + "\n", encoding="utf-8")


def reference_logits(folder: str, tokens: list[int], stride: int) -> dict[str, object]:
    """Every `stride`th logit after each token, as little-endian f32."""
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, attn_implementation="eager")
    with torch.no_grad():
        logits = model(torch.tensor([tokens])).logits[0]
    packed = base64.b64encode(logits[:, ::stride].contiguous().numpy().tobytes()).decode()
    return {"tokens": tokens, "stride": stride, "logits": packed, "best": logits.argmax(-1).tolist()}


def byte_level_tokenizer() -> Tokenizer:
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=VOCAB, special_tokens=[END], initial_alphabet=alphabet)
    tokenizer.train_from_iterator(TEXTS[:2], trainer)
    return tokenizer


def sentencepiece_tokenizer() -> Tokenizer:
    """In the style of Llama 2 and Mistral: a start token, a marked space and byte fallback."""
    pieces = [END, *(f"<0x{byte:02X}>" for byte in range(256)), "▁", *"thefox", "▁t", "he", "▁the"]
    merges = [("▁", "t"), ("h", "e"), ("▁t", "he")]
    tokenizer = Tokenizer(models.BPE({piece: i for i, piece in enumerate(pieces)}, merges, byte_fallback=True))
    tokenizer.add_special_tokens([END])
    tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    tokenizer.post_processor = processors.TemplateProcessing(single=f"{END} $A", special_tokens=[(END, 0)])
    tokenizer.decoder = decoders.Sequence(
        [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
    )
    return tokenizer


def write_tiny(name: str) -> None:
    model_type, dtype, fields = TINY[name]
    torch.manual_seed(len(name))
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(model_type, **COMMON, **fields))
    # Fresh norms are 1 and fresh biases 0, which would hide a mistake in either.
    for key, parameter in model.named_parameters():
        is_gain = parameter.ndim == 1 and key.endswith("weight") and model_type != "gemma3_text"
        parameter.data.normal_(1.0 if is_gain else 0.0, 0.25)
    folder = FIXTURES / "models" / name
    shutil.rmtree(folder, ignore_errors=True)
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size="30KB" if name in SHARDED else "1GB")
    tokens = torch.randint(VOCAB, (40,)).tolist()
    write_json(FIXTURES / "expected" / f"tiny-{name}.json", reference_logits(str(folder), tokens, 7))


def write_real(name: str, source: str) -> None:
    tokenizer = AutoTokenizer.from_pretrained(source)
    expected = reference_logits(source, tokenizer(" ".join(TEXTS[:2])).input_ids, 997)
    expected["encodings"] = [{"text": text, "ids": tokenizer(text).input_ids} for text in TEXTS]
    if tokenizer.chat_template:
        rendered = tokenizer.apply_chat_template(CHAT, add_generation_prompt=True, tokenize=False)
        expected["chat"] = {"messages": CHAT, "ids": tokenizer(rendered, add_special_tokens=False).input_ids}
    write_json(FIXTURES / "expected" / f"{name}.json", expected)


def main() -> None:
    for name, tokenizer in {"byte-level": byte_level_tokenizer(), "sentencepiece": sentencepiece_tokenizer()}.items():
        write_json(FIXTURES / "tokenizers" / f"{name}.json", json.loads(tokenizer.to_str()))
        encodings = [{"text": text, "ids": tokenizer.encode(text).ids} for text in TEXTS]
        write_json(FIXTURES / "expected" / f"{name}.json", {"encodings": encodings})
    for name in TINY:
        write_tiny(name)
    write_real("gpt2", "openai-community/gpt2")
    write_real("distilgpt2", "distilbert/distilgpt2")
    write_real("smollm2", "HuggingFaceTB/SmolLM2-135M-Instruct")


if __name__ == "__main__":
    main()
