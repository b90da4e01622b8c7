import torch


def choose_device(name: str) -> torch.device:
    """One that was asked for and is missing is an error."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise LookupError(f"PyTorch cannot use the device {name}: {str(error).splitlines()[0]}") from error


def mixed_precision(device: torch.device) -> torch.autocast:
    """Matrix products in bf16 where the hardware has it. Elsewhere it is far slower than f32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.autocast(device.type, torch.bfloat16, enabled=native)
