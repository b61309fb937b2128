// Runs the pipeline on exported golden vectors, and compares every word that it makes.
module testbench;
  parameter STEPS = 8, WORD = 32, WEIGHT = 32, WEIGHT_FRAC = 30, ROUNDING = 2, SATURATE = 1;
  localparam SIZE = (STEPS + 5) * (STEPS + 5), ADDRESS = $clog2(SIZE);

  reg [WORD-1:0] slices[0:(STEPS+1)*SIZE-1], exercises[0:STEPS*SIZE-1], exercise;
  reg [WEIGHT-1:0] weights[0:3*STEPS-1];
  reg clock = 0, reset = 1;
  reg [ADDRESS-1:0] loading = 0;
  wire [15:0] step;
  wire [ADDRESS-1:0] address, out_address;
  wire [WORD-1:0] out_word;
  wire out_valid, done;
  integer cycles = 0, words = 0, mismatches = 0;

  simplex_rollback #(STEPS, WORD, WEIGHT, WEIGHT_FRAC, ROUNDING, SATURATE) core (
      clock, reset, reset, loading, slices[loading],
      weights[3*step], weights[3*step+1], weights[3*step+2],
      step, address, exercise, out_valid, out_address, out_word, done);

  initial begin
    $readmemh("slices.hex", slices);
    $readmemh("exercise.hex", exercises);
    $readmemh("weights.hex", weights);
    forever #1 clock = !clock;
  end

  always @(posedge clock) begin
    exercise <= exercises[step*SIZE+address];
    if (reset) {reset, loading} <= loading == SIZE - 1 ? 0 : {1'b1, loading + 1'b1};
    else if (done) begin
      $display("%0d %0d %0d", words, mismatches, cycles);
      $finish;
    end else begin
      cycles <= cycles + 1;
      words <= words + out_valid;
      if (out_valid && out_word !== slices[(step+1)*SIZE+out_address]) mismatches <= mismatches + 1;
    end
  end
endmodule
