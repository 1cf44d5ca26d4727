// Labels as bit planes along the replicate axis.
//
//   words   [n_planes][n_words][n_items]: drawn, then not noise (only if has_noise), then the
//           label's binary digits

// Packs one batch of replicates, from word `first_word` on. A thread owns one item and one word, in
// every plane. Neighbouring threads own neighbouring items, so reads and writes are coalesced.
//
//   labels   [n_replicates][n_items]; -1 is noise
//   drawn    [n_replicates][ceil(n_items / 8)], lowest bit first
extern "C" __global__ void __launch_bounds__(BLOCK)
pack_planes(const LABEL* __restrict__ labels, const unsigned char* __restrict__ drawn,
            unsigned int* __restrict__ words, int n_replicates, int n_items, int first_word,
            int n_words, int n_planes, int has_noise) {
    const long long item = (long long)blockIdx.x * BLOCK + threadIdx.x;
    if (item >= n_items) return;

    // Constant indices keep these 32 labels in registers while the planes are written.
    int label[32];
    unsigned int is_drawn = 0, is_clustered = 0;
#pragma unroll
    for (int bit = 0; bit < 32; ++bit) {
        const long long replicate = 32 * blockIdx.y + bit;
        label[bit] = 0;
        if (replicate < n_replicates) {
            label[bit] = labels[replicate * n_items + item];
            const unsigned int counted = drawn[replicate * divide_up(n_items, 8) + item / 8] >> item % 8 & 1;
            is_drawn |= counted << bit;
            is_clustered |= (counted & (label[bit] >= 0)) << bit;
        }
    }

    const long long plane_size = (long long)n_words * n_items;
    unsigned int* own = words + (long long)(first_word + blockIdx.y) * n_items + item;
    own[0] = is_drawn;
    if (has_noise) own[plane_size] = is_clustered;
    for (int plane = 1 + has_noise; plane < n_planes; ++plane) {
        const int digit = plane - 1 - has_noise;
        unsigned int packed = 0;
#pragma unroll
        for (int bit = 0; bit < 32; ++bit) packed |= ((unsigned int)label[bit] >> digit & 1u) << bit;
        own[plane * plane_size] = packed & is_clustered;
    }
}

// Copies out the planes of some items. A thread owns one of them, in every gridDim.y-th line.
extern "C" __global__ void __launch_bounds__(BLOCK)
take_items(const unsigned int* __restrict__ words, int n_items, int n_lines,
           const int* __restrict__ chosen, int n_chosen, unsigned int* __restrict__ taken) {
    const long long place = (long long)blockIdx.x * BLOCK + threadIdx.x;
    if (place >= n_chosen) return;
    for (long long line = blockIdx.y; line < n_lines; line += gridDim.y) {
        taken[line * n_chosen + place] = words[line * n_items + chosen[place]];
    }
}
