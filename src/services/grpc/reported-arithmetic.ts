import { ONNX_ARITHMETIC } from '../../runtime/engine.js';

/** Reads the arithmetic that a target has reported. Those of the first release report none, and all ran ONNX Runtime. */
export const reportedArithmetic = (reported: string | undefined): string => reported || ONNX_ARITHMETIC;
