// One step back: from the stream of a slice to that of the slice before it, 13 cycles later.
//
// Node (i, j) needs (i, j), from the diagonal before, and (i + 1, j) and (i, j + 1), which arrive
// one after the other. So a lane stores one diagonal.
module lane #(
    parameter STEPS = 8,
    parameter WORD = 32,
    parameter WEIGHT = 32,
    parameter WEIGHT_FRAC = 30,
    parameter ROUNDING = 2,
    parameter SATURATE = 1
) (
    input clock,
    input reset,
    input [3*WEIGHT-1:0] weights,
    input in_valid,
    input in_first,
    input [WORD-1:0] in_word,
    output wants,
    input [WORD-1:0] exercise,
    output out_valid,
    output out_first,
    output reg [WORD-1:0] out_word
);
  localparam SUM = WORD + WEIGHT + 2;
  localparam [SUM-1:0] HALF = {{SUM - 1{1'b0}}, 1'b1} << (WEIGHT_FRAC - 1);

  // A number in a name is the cycle at which it holds.
  (* no_rw_check *) reg [WORD-1:0] diagonal[0:STEPS];
  reg [$clog2(STEPS+1)-1:0] place1, place2;
  reg [WORD-1:0] word1, word2, word3, stored2, stored3, last_word, last_stored;
  reg [3*WORD-1:0] values4;
  reg [3*WEIGHT-1:0] own_weights;
  reg [13:1] valid, first;
  reg last_first;

  always @(posedge clock) begin
    valid <= reset ? 0 : {valid[12:4], valid[3] && !first[3], valid[2:1], in_valid};
    first <= {first[12:4], last_first, first[2:1], in_first};
    if (in_valid) place1 <= in_first ? 0 : place1 + 1;
    {word3, word2, word1, place2} <= {word2, word1, in_word, place1};
    {stored3, stored2} <= {stored2, diagonal[place1]};
    if (valid[2]) diagonal[place2] <= word2;
    if (valid[3]) {last_word, last_stored, last_first} <= {word3, stored3, first[3]};
    values4 <= {last_word, word3, last_stored};
    own_weights <= weights;
  end

  wire [SUM-1:0] sum8;
  weighted_sum #(WORD, WEIGHT) expectation (clock, own_weights, values4, sum8);

  reg [SUM-1:0] biased9;
  wire [SUM-WEIGHT_FRAC-WORD:0] top9 = biased9[SUM-1:WEIGHT_FRAC+WORD-1];
  reg [WORD-1:0] rounded10;
  reg negative10, overflows10, exercised12;
  reg signed [WORD-1:0] held11, held12, paid11, paid12;

  always @(posedge clock) begin
    biased9 <= ROUNDING == 0 ? sum8 : sum8 + (HALF - 1) + (ROUNDING == 1 || sum8[WEIGHT_FRAC]);
    rounded10 <= biased9[WEIGHT_FRAC+:WORD];
    {negative10, overflows10} <= {biased9[SUM-1], |top9 && !(&top9)};
    held11 <= SATURATE && overflows10 ? {negative10, {WORD - 1{!negative10}}} : rounded10;
    paid11 <= exercise;
    {held12, paid12, exercised12} <= {held11, paid11, held11 < paid11};
    out_word <= exercised12 ? paid12 : held12;
  end

  assign {wants, out_valid, out_first} = {valid[9], valid[13], first[13]};
endmodule
