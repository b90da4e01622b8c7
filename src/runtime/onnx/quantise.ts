// What q8 and q4 mean for a given model on ONNX Runtime: a treatment, which is a format and a smoothing, for each
// projection.
import type { Checkpoint } from '../../model/checkpoint/checkpoint.js';
import { FORMATS, type FormatName } from '../../model/formats/index.js';
import { type ConversionRecipe, convert, type Encoding, type MatrixStorage } from '../../model/weights/convert.js';
import type { Projection } from '../../model/weights/projections.js';
import { chooseSmoothing, type MeasuredSmoothing } from '../../model/weights/smoothing.js';
import type { Calibration } from './calibration.js';

/** The KL divergence from f32 that q8 may have. It leaves room under 0.02 for text unlike the model's own. */
const Q8_KL_BUDGET = 0.012;
/** The shares of the projections, worst first, to try in the slower and finer format. */
const FINER_SHARES = [0, 0.25, 0.5, 1];

export const ONNX_ENCODING: Encoding = { engine: 'onnx', codecs: FORMATS };

export function onnxRecipe(treatmentOf: ConversionRecipe['treatmentOf']): ConversionRecipe {
  return { ...ONNX_ENCODING, treatmentOf, centresHead: true };
}

export interface Quantised {
  /** How each projection was stored, by its name. */
  readonly treatments: Map<string, MatrixStorage>;
  readonly divergence: number;
}

interface MeasuredTreatment extends MatrixStorage {
  readonly smoothing: MeasuredSmoothing;
}

type Quantiser = (checkpoint: Checkpoint, folder: string, calibration: Calibration) => Promise<Quantised>;

function treat(
  projection: Projection,
  format: Exclude<FormatName, 'f32' | 'f16'>,
  { activations }: Calibration,
): MeasuredTreatment {
  return { format, smoothing: chooseSmoothing(projection, FORMATS[format], activations.get(projection.name)!) };
}

async function convertAndMeasure(
  checkpoint: Checkpoint,
  folder: string,
  calibration: Calibration,
  treatmentOf: ConversionRecipe['treatmentOf'],
): Promise<Quantised> {
  const treatments = new Map<string, MatrixStorage>();
  const weights = await convert(
    checkpoint,
    folder,
    onnxRecipe((projection) => treatments.set(projection.name, treatmentOf(projection)).get(projection.name)!),
  );
  return { treatments, divergence: await calibration.divergenceOf(weights) };
}

/** Uses as much int8 as the budget allows. The projections that int8 hurts most get a scale for each block. */
const q8: Quantiser = async (checkpoint, folder, calibration) => {
  const coarse = new Map<string, MeasuredTreatment>();
  for (let step = 0; ; step++) {
    const worstFirst = [...coarse].sort(([, a], [, b]) => b.smoothing.error - a.smoothing.error).map(([name]) => name);
    const finer = new Set(worstFirst.slice(0, Math.ceil(FINER_SHARES[step]! * worstFirst.length)));
    const tried = await convertAndMeasure(checkpoint, folder, calibration, (projection) => {
      if (finer.has(projection.name)) return treat(projection, 'block8', calibration);
      if (!coarse.has(projection.name)) coarse.set(projection.name, treat(projection, 'int8', calibration));
      return coarse.get(projection.name)!;
    });
    if (tried.divergence <= Q8_KL_BUDGET || step === FINER_SHARES.length - 1) return tried;
  }
};

/** Uses 4-bit blocks. The head stays in 8 bits, since its errors go straight into the logits. */
const q4: Quantiser = (checkpoint, folder, calibration) =>
  convertAndMeasure(checkpoint, folder, calibration, (projection) =>
    treat(projection, projection.name === 'head' ? 'int8' : 'block4', calibration),
  );

export const QUANTISERS = { q8, q4 } as const;
