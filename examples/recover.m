% Recover a complex signal through a running service, from MATLAB or Octave. Needs curl.
url = getenv('ROBUSTAM_URL');
if isempty(url), url = 'http://127.0.0.1:8000'; end
curl = sprintf('curl -sS --fail-with-body -H "Authorization: Bearer %s"', getenv('ROBUSTAM_API_KEY'));

matrix = randn(600, 60) + 1i * randn(600, 60);
x = randn(60, 1) + 1i * randn(60, 1);
amplitudes = abs(matrix * x);
amplitudes(1:120) = 0;

% Each field takes the variable of its own name from the file.
save('-v7', 'problem.mat', 'matrix', 'amplitudes');
[failed, answer] = system([curl ' -H "Prefer: wait=600" -F matrix=@problem.mat -F amplitudes=@problem.mat ' url '/recover']);
if failed, error('%s', answer); end
job = jsondecode(answer);
if ~strcmp(job.status, 'succeeded'), error('%s', answer); end

system([curl ' -o estimate.mat "' url job.links.estimate '?format=mat"']);
load('estimate.mat', 'estimate');
fprintf('%s, error %.0e\n', job.result.verdict, norm(estimate * sign(estimate' * x) - x) / norm(x));
