"""Prints PyTorch's logits for one draft of a speculator: JOB FOLDER TOKENS ORIGIN DEPTH."""

import json
import sys
from pathlib import Path

import torch

from outrider_train.drafter import Drafts
from outrider_train.job import Job
from outrider_train.speculator import read_speculator
from outrider_train.students import STUDENTS
from outrider_train.target import Target

job = Job.read(Path(sys.argv[1]))
tokens, origin, depth = (json.loads(argument) for argument in sys.argv[3:])
target = Target(job, torch.device("cpu"))
student = STUDENTS[job.drafter](target, job)
vocabulary = read_speculator(Path(sys.argv[2]), student)
with torch.no_grad():
    trace = target.blank_trace(torch.tensor([tokens]), student.states)
    target.read(trace, 0, len(tokens))
    predictions = student.draft(student.batch_of(trace), Drafts(torch.tensor([origin]), [1] * depth))
    if job.drafter == "spd":
        predictions += student.read(trace.tokens, Drafts(torch.tensor([origin + 1]), [1] * job.streams))[1:]
    rows = [torch.nn.functional.linear(each.final[0, 0], *student.head.rows(vocabulary)) for each in predictions]
print(json.dumps([[round(value, 5) for value in row.tolist()] for row in rows]))
