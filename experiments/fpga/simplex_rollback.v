// Rolls a two-asset simplex tree back with early exercise, at one node per cycle in each lane.
//
// Node (i, j) lies on the diagonal i + j. A slice is stored diagonal by diagonal, so each earlier
// slice is a prefix of the one after it. A pass streams the slice through a row of lanes, each of
// which takes it one step back, and writes it over itself.
//
// After reset, `load` the three weights and then the slice at expiry. The rollback then starts.
module simplex_rollback #(
    parameter STEPS = 8,
    parameter LANES = 1,
    parameter WORD = 32,
    parameter WEIGHT = 32,  // at most WORD
    parameter WEIGHT_FRAC = 30,
    parameter ROUNDING = 2,  // 0 truncate, 1 half up, 2 half even
    parameter SATURATE = 1,
    parameter BANK = 4096  // the most words in one bank of memory, a power of two
) (
    input clock,
    input reset,
    input load,
    input [WORD-1:0] load_word,
    // A lane takes its next exercise value in the cycle after it wants one, in the order of its nodes.
    output [LANES-1:0] wants,
    input [LANES*WORD-1:0] exercise,
    output reg [WORD-1:0] price,
    output reg done
);
  localparam NODES = (STEPS + 1) * (STEPS + 2) / 2;
  localparam ADDRESS = $clog2(NODES + 1), COUNT = $clog2(STEPS + LANES + 1);
  localparam LANE_CYCLES = 13;

  // Entry 0 comes from memory, and entry k + 1 from lane k. `first` begins a diagonal.
  wire [LANES:0] valid, first;
  wire [WORD-1:0] word[0:LANES];

  localparam WEIGHTS = 0, SLICE = 1, READ = 2, GAP = 3, EMPTY = 4, DRAIN = 5, DONE = 6;
  reg [2:0] state;
  reg [3*WEIGHT-1:0] weights;
  reg [COUNT-1:0] left, diagonal, place;  // `left` counts the steps still to take
  reg [$clog2(LANES*LANE_CYCLES+2)-1:0] waiting;
  reg [ADDRESS-1:0] read_address, write_address;
  reg write;
  reg [WORD-1:0] write_word;
  wire reading;

  always @(posedge clock) begin
    write <= state == SLICE ? load : state != WEIGHTS && valid[LANES];
    write_word <= state == SLICE ? load_word : word[LANES];
    if (write) write_address <= write_address + 1;
    if (valid[(STEPS-1)%LANES+1]) price <= word[(STEPS-1)%LANES+1];
    done <= state == DONE;
    case (state)
      WEIGHTS:
      if (load) begin
        weights <= {load_word[WEIGHT-1:0], weights[3*WEIGHT-1:WEIGHT]};
        waiting <= waiting + 1;
        if (waiting == 2) state <= SLICE;
      end
      SLICE:
      if (write_address == NODES) begin
        write_address <= 0;
        state <= READ;
      end
      READ: begin
        read_address <= read_address + 1;
        place <= place + 1;
        if (place == diagonal) state <= GAP;
      end
      GAP: begin  // so that a lane has stored the root before it reads it again
        place <= 0;
        diagonal <= diagonal + 1;
        state <= diagonal == left ? EMPTY : READ;
      end
      EMPTY: begin
        waiting <= LANES * LANE_CYCLES;
        if (!reading) state <= DRAIN;
      end
      DRAIN: begin
        waiting <= waiting - 1;
        if (waiting == 0) begin
          {diagonal, read_address, write_address} <= 0;
          left <= left - LANES;
          state <= left > LANES ? READ : DONE;
        end
      end
    endcase
    if (reset) begin
      {state, waiting, diagonal, place, read_address, write_address, write} <= 0;
      left <= STEPS;
    end
  end

  banked_memory #(NODES, WORD, ADDRESS, BANK) memory (
      clock, reset, write, write_address, write_word,
      state == READ, place == 0, read_address, reading, valid[0], first[0], word[0]);

  genvar k;
  for (k = 0; k < LANES; k = k + 1) begin : lanes
    lane #(STEPS, WORD, WEIGHT, WEIGHT_FRAC, ROUNDING, SATURATE) step_back (
        clock, reset, weights, valid[k], first[k], word[k],
        wants[k], exercise[k*WORD+:WORD], valid[k+1], first[k+1], word[k+1]);
  end
endmodule
