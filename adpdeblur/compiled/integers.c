/* The unrolled network's convolutions in 8-bit integers, for AVX-512 VNNI. `integers.py` calls this.
 *
 * Features are stored as bfloat16. Each small block of them is rounded to bytes over its own range, so a calm place
 * keeps its faint detail beside a strong edge elsewhere. That is why this loses next to nothing, with no calibration.
 */
#include "lanes.h"
#pragma GCC target("avx512f,avx512bw,avx512vl,avx512vnni")

enum {
    WIDE = 16,               /* channels in a register */
    PIXELS = 8, PANELS = 3,  /* a product of so many pixels and registers of outputs fills the processor */
    DOWN = 8, ACROSS = 16,   /* the outputs of a block */
};

/* A loop that is unrolled, so that what it indexes can stay in registers. */
#define EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < count; index++)

typedef unsigned short half;
typedef unsigned char byte;

typedef struct {
    const half *x;
    const int *taps; /* (size, size, inputs / 4, outputs) words, each the bytes for four inputs */
    const float *steps, *sums, *bias; /* for each output: what 1 in its taps stands for, and their sum */
    half *out;
    long height, width, inputs, outputs, size, rectify, adds, shuffle;
} Layer;

/* x = step (byte - zero) */
typedef struct { float step; int zero; } Range;

INLINE __mmask16 first_lanes(long count) { return count >= WIDE ? 0xffff : (1 << count) - 1; }

INLINE __m512 load(const half *at, __mmask16 mask) {
    return (__m512)_mm512_slli_epi32(_mm512_cvtepu16_epi32(_mm256_maskz_loadu_epi16(mask, at)), 16);
}

INLINE void store(half *at, __mmask16 mask, __m512 value) {
    __m512i rounded = _mm512_srli_epi32(_mm512_add_epi32((__m512i)value, _mm512_set1_epi32(0x8000)), 16);
    _mm256_mask_storeu_epi16(at, mask, _mm512_cvtepi32_epi16(rounded));
}

/* Rounds the `rows` by `columns` pixels from (top, left) on to bytes. Zeros lie beyond the picture. */
static Range quantise(const Layer *layer, long top, long left, long rows, long columns, byte *bytes) {
    const long channels = layer->inputs, row_step = layer->width * channels;
    const long first_row = top < 0 ? 0 : top, last_row = least(top + rows, layer->height);
    const long first = left < 0 ? 0 : left, count = (least(left + columns, layer->width) - first) * channels;
    const half *x = layer->x + first * channels;

    /* The bits of a float order as its size does: signed for the positive ones, and unsigned for the negative. */
    __m512i highest = _mm512_setzero_si512(), lowest = _mm512_set1_epi16(-0x8000);
    for (long row = first_row; row < last_row; row++)
        for (long i = 0; i < count; i += 2 * WIDE) {
            __mmask32 mask = count - i >= 2 * WIDE ? ~0u : (1u << (count - i)) - 1;
            __m512i bits = _mm512_maskz_loadu_epi16(mask, x + row * row_step + i);
            highest = _mm512_max_epi16(highest, bits);
            lowest = _mm512_max_epu16(lowest, bits);
            __builtin_prefetch(x + row * row_step + count + i);
        }
    float high = _mm512_reduce_max_ps((__m512)_mm512_max_epi32(_mm512_slli_epi32(highest, 16), highest));
    float low = _mm512_reduce_min_ps((__m512)_mm512_max_epu32(_mm512_slli_epi32(lowest, 16), lowest));
    float step = (high - low) / 254 + 1e-30f;
    Range range = {step, (int)(0.5f - low / step)};

    if (last_row - first_row < rows || count < columns * channels) memset(bytes, range.zero, rows * columns * channels);
    const __m512 scale = _mm512_set1_ps(1 / step), zero = _mm512_set1_ps(range.zero);
    for (long row = first_row; row < last_row; row++) {
        byte *line = bytes + ((row - top) * columns + first - left) * channels;
        for (long i = 0; i < count; i += WIDE) {
            __mmask16 mask = first_lanes(count - i);
            __m512i levels = _mm512_cvtps_epi32(load(x + row * row_step + i, mask) * scale + zero);
            _mm_mask_storeu_epi8(line + i, mask, _mm512_cvtepi32_epi8(levels));
        }
    }
    return range;
}

/* The sums of products for PIXELS pixels of a row, and so many registers of outputs. */
INLINE void multiply(const Layer *layer, const byte *bytes, long row_step, long pixel_step, const int *taps,
                     const int panels, __m512i *out) {
    const long breadth = rounded_up(layer->outputs, WIDE), words = layer->size * layer->inputs / 4;
    __v16si sums[PIXELS][PANELS];
    EACH(o, panels) EACH(p, PIXELS) sums[p][o] = (__v16si){0};
    for (long row = 0; row < layer->size; row++, bytes += row_step)
        for (long word = 0; word < words; word++, taps += breadth) {
            __m512i weights[PANELS];
            EACH(o, panels) weights[o] = _mm512_loadu_si512(taps + o * WIDE);
            EACH(p, PIXELS) {
                __m512i four = _mm512_broadcastd_epi32(_mm_loadu_si32(bytes + p * pixel_step + 4 * word));
                /* GCC would copy each sum to another register around the intrinsic. */
                EACH(o, panels) __asm__("vpdpbusd %2, %1, %0" : "+v"(sums[p][o]) : "v"(four), "v"(weights[o]));
            }
        }
    EACH(o, panels) EACH(p, PIXELS) out[o * PIXELS + p] = (__m512i)sums[p][o];
}

/* Not inlined, so that nothing else takes a register. */
static __attribute__((noinline)) void multiply_panels(const Layer *layer, const byte *bytes, long row_step,
                                                      long pixel_step, const int *taps, __m512i *out) {
    if (layer->outputs > WIDE) multiply(layer, bytes, row_step, pixel_step, taps, PANELS, out);
    else multiply(layer, bytes, row_step, pixel_step, taps, 1, out);
}

/* Turns the sums of `count` pixels into their outputs from `output` on, the first of which belongs at `at`. */
INLINE void write_sums(const Layer *layer, const __m512i *sums, Range range, long output, long at, long step,
                       long count) {
    const long end = least(output + PANELS * WIDE, layer->outputs), rectify = layer->rectify, adds = layer->adds;
    for (half *out = layer->out + at; output < end; output += WIDE, out += WIDE, sums += PIXELS) {
        const __mmask16 mask = first_lanes(end - output);
        const __m512 scale = _mm512_loadu_ps(layer->steps + output) * range.step;
        const __m512 offset = _mm512_loadu_ps(layer->sums + output) * (float)range.zero;
        const __m512 bias = _mm512_loadu_ps(layer->bias + output) - offset * scale;
        for (long p = 0; p < count; p++) {
            __m512 value = _mm512_cvtepi32_ps(sums[p]) * scale + bias;
            if (rectify) value = _mm512_max_ps(value, _mm512_setzero_ps());
            if (adds) value += load(out + p * step, mask);
            store(out + p * step, mask, value);
            __builtin_prefetch(out + (p + ACROSS) * step);
        }
    }
}

static void convolve_block(const Layer *layer, long top, long left, byte *bytes) {
    const long size = layer->size, stride = size == 2 ? 2 : 1, rim = size / 3, outputs = layer->outputs;
    const long height = layer->height / stride, width = layer->width / stride, columns = stride * ACROSS + 2 * rim;
    const long row_step = columns * layer->inputs, pixel_step = stride * layer->inputs;
    Range range = quantise(layer, stride * top - rim, stride * left - rim, stride * DOWN + 2 * rim, columns, bytes);

    /* Shuffled, the first half of a pixel's outputs are two pixels of one row, and the second half two of the next. */
    const long out_step = layer->shuffle ? outputs / 2 : outputs;
    for (long output = 0; output < outputs; output += PANELS * WIDE)
        for (long row = top; row < least(top + DOWN, height); row++)
            for (long column = left; column < least(left + ACROSS, width); column += PIXELS) {
                const byte *first = bytes + stride * (row - top) * row_step + (column - left) * pixel_step;
                long at = row * width * outputs + (output / out_step * width + column) * out_step + output % out_step;
                __m512i sums[PANELS * PIXELS];
                multiply_panels(layer, first, row_step, pixel_step, layer->taps + output, sums);
                write_sums(layer, sums, range, output, at, out_step, least(PIXELS, width - column));
            }
}

/* out = conv(x) + bias, rectified and added if asked, for one picture. A `size` of 2 has a stride of 2. */
int convolve_integers(const half *x, const int *taps, const float *steps, const float *sums, const float *bias,
                      half *out, long height, long width, long inputs, long outputs, long size, long rectify, long adds,
                      long shuffle, long threads) {
    const Layer layer = {x, taps, steps, sums, bias, out, height, width, inputs, outputs, size, rectify, adds, shuffle};
    const long stride = size == 2 ? 2 : 1, own = rounded_up(4 * DOWN * ACROSS * inputs, 64);
    byte *bytes = allocated(threads * own / sizeof(float));
    if (!bytes) return NO_MEMORY;
#pragma omp parallel for num_threads(threads)
    for (long top = 0; top < height / stride; top += DOWN)
        for (long left = 0; left < width / stride; left += ACROSS)
            convolve_block(&layer, top, left, bytes + omp_get_thread_num() * own);
    free(bytes);
    return 0;
}
