% Save QuaDRiGa channels for ccm_torch. `channels` is what get_channels returns, one per UE.
H = [];
for trial = 1:numel(channels)
    % coeff is (UE antennas, BS antennas, paths, snapshots); the paths add up at the carrier.
    H(:, :, trial) = sum(channels(trial).coeff(:, :, :, 1), 3);
end
save('quadriga.mat', 'H', '-v7');
